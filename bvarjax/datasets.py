"""US macroeconomic data that come with the package, from FRED-MD and FRED-QD."""

from bvarjax.data.bundled import us_monthly, us_quarterly

__all__ = ["us_monthly", "us_quarterly"]
