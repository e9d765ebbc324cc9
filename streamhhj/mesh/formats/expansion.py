"""The limit on how far a compressed file may expand."""

from streamhhj.errors import InputError

# Any file may expand to ALWAYS_ALLOWED bytes.
MAX_RATIO = 100
ALWAYS_ALLOWED = 64_000_000


def limit(file_size: int) -> int:
    """The most bytes that a file of this size may hold once it is unpacked."""
    return max(ALWAYS_ALLOWED, MAX_RATIO * file_size)


def check(unpacked_size: int, file_size: int) -> None:
    """Refuse data that would fill the memory from a small file."""
    if unpacked_size > limit(file_size):
        raise InputError(
            f"The compressed data expands to over {limit(file_size) / 1e6:,.0f} MB from "
            f"{file_size / 1e6:,.1f} MB, which is beyond the limit of {MAX_RATIO} times its size. "
            "If it is a mesh, unpack it or save it without compression."
        )
