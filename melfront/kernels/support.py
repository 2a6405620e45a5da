"""What each fused kernel can serve. Asking loads neither Numba nor Triton."""

from melfront.kernels.plan import Plan


def _is_smooth(number: int) -> bool:
    for prime in (2, 3, 5, 7):
        while number % prime == 0:
            number //= prime
    return number == 1


def obstacle(backend: str, plan: Plan) -> str:
    """Why `backend` cannot run this plan, or "" if it can."""
    n_fft = plan.frames.n_fft
    if plan.log_place == "bins":
        return "log_first=True needs the whole spectrogram"
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.log.span >= 0 and plan.energy != "none":
        return "it has no form of top_db with an energy row"
    if backend == "numba" and not (64 <= n_fft <= 8192 and n_fft % 2 == 0 and _is_smooth(n_fft)):
        return f"n_fft={n_fft} is not an even size from 64 to 8192 whose factors are 2, 3, 5 and 7"
    return ""
