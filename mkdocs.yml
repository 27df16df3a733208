site_name: lowlight_torch
site_description: Low-light image enhancement as batched, differentiable PyTorch layers
use_directory_urls: false  # so that the built pages also open straight from the disk
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
watch: [lowlight_torch]

theme:
  name: material
  font: false  # The pages load nothing from other hosts.
  palette: {primary: black}
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

validation:
  nav: {omitted_files: warn}
  links: {anchors: warn, unrecognized_links: warn}

nav:
  - Start:
      - First steps: index.md
      - choosing.md
      - gallery.md
  - Methods:
      - auto-enhance.md
      - methods.md
      - brackets.md
      - video.md
  - Models:
      - training.md
      - metrics.md
      - augmentation.md
      - deployment.md
  - The command:
      - command.md
      - files.md
  - Measurements:
      - benchmarks.md
      - recognition.md
  - Reference:
      - api.md
      - reference/lowlight_torch.md
      - reference/functional.md
      - reference/ops.md
      - reference/metrics.md
      - reference/losses.md
      - reference/video.md
      - reference/transforms.md
      - reference/augmentation.md
      - reference/albumentations.md
      - reference/io.md
  - Project:
      - architecture.md
      - changelog.md
