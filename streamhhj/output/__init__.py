"""Files and pictures of a solved flow. Everything exported here is collective."""

from streamhhj.output.folder import check_writable
from streamhhj.output.history import History
from streamhhj.output.results import write_results
from streamhhj.output.series import Series

__all__ = ["History", "Series", "check_writable", "write_results"]
