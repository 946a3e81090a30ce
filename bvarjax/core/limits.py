"""The sizes past which bvarjax refuses at once. All are far above real use."""

FILE_BYTES = 200_000_000
LINES = 2_000_000
CELLS = 20_000_000
SERIES = 5000
PERIODS = 100_000
LAGS = 120
REGRESSORS = 20_000
HORIZON = 1000
CHAINS = 4096
WARMUP = 10_000_000
THIN = 100_000
