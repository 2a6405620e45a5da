site_name: melfront
site_description: A fast, exact, differentiable MFCC front-end for PyTorch
use_directory_urls: false  # so that the built site opens from a folder
strict: true

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/live_docstrings.py]
            docstring_style: null
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_", "!^(constant|for_kernel|prepare|resume|weights_by|window_for|window_with_residual|without_dither_and_duration|fixed_for_clip|frame_plan|op_use|output_frames|output_rows|streaming_step|traits|extra_repr)$"]

nav:
  - Home: index.md
  - recipes.md
  - Models and training: [models.md, migrating.md, layers.md, stages.md, augmentation.md, spectra.md, training.md, music.md]
  - Data: [corpora.md, datasets.md, audio.md]
  - Deployment: [export.md, c.md]
  - Reference: [api.md, options.md, presets.md, glossary.md, performance.md]
  - Inside melfront: [cuda.md, architecture.md]
