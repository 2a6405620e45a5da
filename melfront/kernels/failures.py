"""Back ends that could not be loaded or could not compile, which "auto" then leaves alone."""

from melfront.messages import warn

given_up: dict[str, str] = {}  # the reason, by back end


class KernelUnavailable(RuntimeError):
    """A back end's compiler could not be loaded, or failed."""


def give_up(backend: str, error: KernelUnavailable) -> None:
    """Keeps "auto" from this back end for the rest of the process, and warns once."""
    if backend not in given_up:
        given_up[backend] = f"the {backend} back end is unavailable: {error}"
        warn(f"melfront takes a slower path, as {given_up[backend]}")
