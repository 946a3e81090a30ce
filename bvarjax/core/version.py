"""The installed version."""

from importlib.metadata import PackageNotFoundError, version


def package_version() -> str:
    try:
        return version("bvarjax")
    except PackageNotFoundError:
        return "unknown"
