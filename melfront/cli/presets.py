"""melfront presets"""


def presets() -> None:
    """List the classic implementations that melfront reproduces."""
    from melfront.config.front_end import STAGES, FrontEndConfig, option_names
    from melfront.presets import PRESETS, options

    line = "{:<24}{:>6}{:>7}{:>8}{:>6}{:>7}{:>8}  {}".format
    print(line("name", "Hz", "n_fft", "window", "hop", "bands", "coeffs", "equals"))
    for name, preset in PRESETS.items():
        row = FrontEndConfig.build(list(STAGES), options(name, {}, option_names(list(STAGES))), name).options()
        sizes = (row[key] for key in ("sample_rate", "n_fft", "win_length", "hop_length", "n_mels", "n_mfcc"))
        print(line(name, *sizes, preset.equals))
