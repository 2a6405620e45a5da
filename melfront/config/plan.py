"""Everything about a computation that is not a tensor, in a form that every back end can read."""

import functools
import json
from typing import TYPE_CHECKING, Any, NamedTuple, get_type_hints

from melfront.config.cepstrum import EnergyConfig, LogConfig
from melfront.config.front_end import FrontEndConfig
from melfront.config.stft import STFTConfig
from melfront.json_text import check_version

SAVED_OP_FORMAT, SAVED_OP_VERSION = "melfront-op", 1
PAD_MODES = ("constant", "reflect", "symmetric", "replicate")  # a kernel knows each by its place here


class FramePlan(NamedTuple):
    n_fft: int
    win: int
    hop: int
    lead: int  # window t starts at sample t * hop - lead
    slack: int  # n > 0 samples make max((n + slack) // hop, min_frames) frames
    min_frames: int
    pad: int  # zeros on both sides, before pad_mode applies
    pad_mode: str
    signal_emphasis: float
    frame_emphasis: float
    remove_dc: bool
    power: float
    power_offset: float = 0.0  # the spectrum is (|X|^2 + power_offset) ** (power / 2)
    duration: int = 0  # if above 0, each item is first cut, or padded with silence, to so many samples


class LogPlan(NamedTuple):
    floor: float
    offset: float
    multiplier: float
    shift: float
    span: float  # how far below its item's peak a value may lie; negative for no limit

    @property
    def has_top_db(self) -> bool:
        return self.span >= 0


class Plan(NamedTuple):
    frames: FramePlan
    log: LogPlan
    log_place: str  # "none", "bands" or "bins"
    energy: str  # "none", "raw", "windowed" or "spectrum"
    energy_first: bool
    energy_gain: float
    energy_floor: float
    dct_shift: float
    refine: bool = True  # whether the CPU kernel takes frames with very quiet bands again in float64


# torch.jit.trace hands a scripted function its named tuples as plain ones. So a function that is scripted
# while tracing takes these types, and restores the names.
if TYPE_CHECKING:
    FrameFields = FramePlan
    LogFields = LogPlan
    PlanFields = Plan
else:
    FrameFields, LogFields = (tuple[tuple(kind.__annotations__.values())] for kind in (FramePlan, LogPlan))
    PlanFields = tuple[(FrameFields, LogFields, *tuple(Plan.__annotations__.values())[2:])]


def named(fields: PlanFields) -> Plan:
    return Plan(FramePlan(*fields[0]), LogPlan(*fields[1]), *fields[2:])


def frame_plan(config: STFTConfig) -> FramePlan:
    lead, slack = config.geometry()
    per_frame = config.preemphasis_scope == "frame"
    return FramePlan(
        n_fft=config.n_fft,
        win=min(config.win_length, config.n_fft),
        hop=config.hop_length,
        lead=lead,
        slack=slack,
        min_frames=int(config.framing == "cover" and not config.drop_last),
        pad=config.pad,
        pad_mode=config.pad_mode,
        signal_emphasis=0.0 if per_frame else config.preemphasis,
        frame_emphasis=config.preemphasis if per_frame else 0.0,
        remove_dc=config.remove_dc,
        power=2.0 if config.power is None else config.power,  # the complex spectrum's ops do not read it
        power_offset=config.power_offset,
        duration=config.duration_samples,
    )


def log_plan(config: LogConfig) -> LogPlan:
    span = -1.0 if config.span is None else config.span
    return LogPlan(config.log_floor, config.log_offset, config.multiplier, config.log_shift, span)


def make_plan(config: FrontEndConfig) -> Plan:
    log, energy, dct = config.compression, config.energy, config.dct
    position = dct.c0 if dct and energy.energy_position == "c0" else energy.energy_position
    return Plan(
        frames=frame_plan(config.stft),
        log=log_plan(log or LogConfig()),
        log_place="none" if log is None else "bins" if log.log_first else "bands",
        energy=energy.energy or "none",
        energy_first=position == "first",
        energy_gain=config.stft.input_gain**2 if energy.energy == "raw" else 1.0,  # the window holds it otherwise
        energy_floor=energy.energy_floor,
        dct_shift=dct.dct_shift if dct else 0.0,
        refine=config.stft.refine_quiet_bands,
    )


def spectrum_plan(config: STFTConfig) -> Plan:
    """The plan of a spectrogram with no later stage."""
    return with_no_later_stage(frame_plan(config), config.refine_quiet_bands)


def with_no_later_stage(frames: FramePlan, refine: bool = False) -> Plan:
    return Plan(
        frames=frames,
        log=log_plan(LogConfig()),
        log_place="none",
        energy="none",
        energy_first=False,
        energy_gain=1.0,
        energy_floor=EnergyConfig().energy_floor,
        dct_shift=0.0,
        refine=refine,
    )


@functools.lru_cache(maxsize=256, typed=True)
def encode(plan: tuple[Any, ...]) -> str:
    """Any op's plan as one string: an operator's schema can carry that, and torch.compile keeps it constant."""
    return json.dumps(plan)


def encode_for_file(plan: tuple[Any, ...]) -> str:
    """The same with the format's version, for a graph that will be saved."""
    return json.dumps({"format": SAVED_OP_FORMAT, "version": SAVED_OP_VERSION, "plan": plan})


def _restored(kind: Any, value: Any) -> Any:
    if not isinstance(value, list):
        return value
    if not hasattr(kind, "_fields"):
        return tuple(_restored(None, one) for one in value)
    if len(value) > len(kind._fields):
        raise ValueError(f"this {kind.__name__} was saved by a later release, and has more fields: upgrade melfront")
    return kind(*map(_restored, get_type_hints(kind).values(), value))


@functools.lru_cache(maxsize=256)
def decode_as(kind: Any, key: str) -> Any:
    """Fields that were added after the plan was encoded take their defaults."""
    if isinstance(fields := json.loads(key), dict):
        check_version(fields, SAVED_OP_FORMAT, SAVED_OP_VERSION)
        fields = fields["plan"]
    return _restored(kind, fields)


@functools.lru_cache(maxsize=256)
def decode(key: str) -> Plan:
    return decode_as(Plan, key)


def without_limit(plan: Plan) -> Plan:
    return plan._replace(log=plan.log._replace(span=-1.0))


def without_duration(plan: Plan) -> Plan:
    return plan._replace(frames=plan.frames._replace(duration=0))
