"""melfront presets"""


def presets() -> None:
    """List the front-ends that melfront reproduces: the classics, then today's models."""
    from melfront.config.front_end import STAGES, FrontEndConfig, option_names
    from melfront.presets import PRESETS, options

    line = "{:<24}{:>6}{:>7}{:>8}{:>6}{:>7}{:>8}  {}".format
    print(line("name", "Hz", "n_fft", "window", "hop", "bands", "coeffs", "equals"))
    for name, preset in PRESETS.items():
        stages = [stage for stage in STAGES if stage != "dct" or preset.layer == "MFCC"]
        row = FrontEndConfig.build(stages, options(name, {}, option_names(stages)), name).options()
        sizes = (row.get(key, "-") for key in ("sample_rate", "n_fft", "win_length", "hop_length", "n_mels", "n_mfcc"))
        later = f" (with {', '.join(kind for kind, _ in preset.stages)})" if preset.stages else ""
        print(line(name, *sizes, preset.equals + later))
