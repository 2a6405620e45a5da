"""How an option is declared: once, as a typed key with its default, its meaning and its check.

    class LogOptions(TypedDict, total=False):
        log_floor: Annotated[float, Option(1e-10, "Smaller values are raised to this.", real(1e-30, 1e30))]

    class LogConfig(Config, options=[LogOptions]):                    # a frozen dataclass with these fields
        log_floor: float                                              # the checked value's type, for type checkers

    @documented(LogOptions)                                           # for help()
    class LogCompression(Layer):
        def __init__(self, **options: Unpack[LogOptions]) -> None: ...  # for editors and type checkers

A config names each field again because a type checker cannot derive attributes from a TypedDict. The type there is
often narrower than the keyword's: `n_fft=None` has become a number, and a list a tuple.

A key cannot also be a named parameter, so the options that a constructor takes by position stand in small groups.
"""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypedDict, TypeVar, get_args, get_origin

from typing_extensions import Self

from melfront.config.checks import BANDS, SAMPLE_RATE, Check, flag, one_of, optional, reject_unknown, whole

T = TypeVar("T")


class Option(NamedTuple):
    default: Any
    meaning: str
    check: Check | None = None  # a bool or a Literal needs none
    stored: bool = True  # False for a keyword that is no field of a config


def declarations(*groups: type) -> dict[str, tuple[Any, Option]]:
    """The type and the `Option` of each key of these TypedDicts."""
    return {name: get_args(hint) for group in groups for name, hint in group.__annotations__.items()}


def _check_of(kind: Any, option: Option) -> Check:
    return option.check or {bool: flag}.get(kind) or one_of(*get_args(kind))


class Config:
    """A stage's settings, as a frozen dataclass. Each field is checked alone, then `resolve` checks them together.

    Defaults are class attributes, so a config that was pickled before an option existed has that option's default.
    """

    def __init_subclass__(cls, options: Sequence[type] = ()) -> None:
        stored = {name: (kind, option) for name, (kind, option) in declarations(*options).items() if option.stored}
        for name, (kind, option) in stored.items():
            setattr(cls, name, dataclasses.field(default=option.default, metadata={"check": _check_of(kind, option)}))
        if stored:
            attributes = inspect.get_annotations(cls)
            if strays := sorted(attributes.keys() - stored.keys()):
                raise TypeError(f"{cls.__name__}.{strays[0]} is annotated, but is not one of its options")
            cls.__annotations__ = {name: attributes.get(name, kind) for name, (kind, _) in stored.items()}
            dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    if TYPE_CHECKING:
        __dataclass_fields__: Any

        def __init__(self, **options: Any) -> None: ...

    def __post_init__(self) -> None:
        for name, field in self.__dataclass_fields__.items():
            self._set(name, field.metadata["check"](name, getattr(self, name)))
        self.resolve()

    def resolve(self) -> None:
        """Fill in the defaults that depend on other fields, and refuse combinations that cannot be."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @classmethod
    def names(cls) -> list[str]:
        return list(cls.__dataclass_fields__)

    @classmethod
    def build(cls, options: Mapping[str, Any]) -> Self:
        reject_unknown(options, cls.names(), cls.__name__.removesuffix("Config"))
        return cls(**options)

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.names()}

    def replace(self, **changes: Any) -> Self:
        return self.build(self.options() | changes)


def documented(*groups: type) -> Callable[[T], T]:
    """Add the options of these TypedDicts to a class's docstring, its named parameters first."""

    def extend(layer: Any) -> Any:
        known, parameters = declarations(*groups), inspect.signature(layer.__init__).parameters
        lines = [inspect.cleandoc(layer.__doc__ or ""), "", "Args:"]
        for name in [name for name in parameters if name in known] + [n for n in known if n not in parameters]:
            kind, option = known[name]
            default = parameters[name].default if name in parameters else option.default
            head = name if default is inspect.Parameter.empty else f"{name}={default!r}"
            choices = f" One of {', '.join(map(repr, get_args(kind)))}." if get_origin(kind) is Literal else ""
            text = f"{head}: {option.meaning}{choices}"
            lines.append(textwrap.fill(text, 100, initial_indent=" " * 4, subsequent_indent=" " * 8))
        layer.__doc__ = "\n".join(lines)
        return layer

    return extend


Backend = Literal["auto", "portable", "numba", "cuda", "triton"]


# The options that several stages share.
# fmt: off
class RateOption(TypedDict, total=False):
    sample_rate: Annotated[int, Option(None, "The waveform's rate in Hz.", optional(SAMPLE_RATE))]


class FFTSizeOption(TypedDict, total=False):
    n_fft: Annotated[int | None, Option(
        None, "The FFT's size; by default the next power of two that holds the window.", optional(whole(2, 65_536)))]


class BandsOption(TypedDict, total=False):
    n_mels: Annotated[int, Option(
        40, "The number of filters. A filter that is too narrow to hold an FFT bin gets a warning.", BANDS)]


class BackendOption(TypedDict, total=False):
    backend: Annotated[Backend, Option(
        "auto", "What computes the result. 'auto' takes a fused kernel if one can serve the call, and otherwise plain "
        "torch operations ('portable'). A kernel that you ask for by name raises an error if it cannot serve.",
        stored=False)]
# fmt: on
