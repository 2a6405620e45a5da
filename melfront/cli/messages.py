"""Text for the terminal."""


def printable(text: str) -> str:
    """File names may hold escape codes, line breaks or bytes that are not text. Show them, rather than obey them."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def explanation(error: Exception) -> str | None:
    """An error in one line, if the user can put it right. For None, a fault in melfront keeps its traceback."""
    if isinstance(error, OSError) and error.strerror and error.filename is not None and error.filename2 is None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError) or _is_torch_out_of_memory(error):
        return f"there is not enough memory. {error}"
    return None


def _is_torch_out_of_memory(error: Exception) -> bool:
    """A GPU's allocator raises a class of its own. The CPU's raises a RuntimeError, known only by its text."""
    return type(error).__name__ == "OutOfMemoryError" or "DefaultCPUAllocator" in str(error)
