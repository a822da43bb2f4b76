"""The package's one exception."""


class Error(Exception):
    """unskew could not do what was asked. `code` is the service's error code, such as "query_failed"."""

    __module__ = "unskew"

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail
