"""Text for the terminal."""


def printable(text: str) -> str:
    """File names may hold escape codes, line breaks or bytes that are not text. Show them, rather than obey them."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
