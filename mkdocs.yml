# Build with `./run docs`. The pages are plain Markdown, and docs/site_hooks.py adds the rest.
site_name: falp
site_description: Near-optimal policies, with bounds, from approximate linear programs
strict: true
use_directory_urls: false  # so that the site also opens from disk
hooks: [docs/site_hooks.py]

nav:
  - Home: README.md
  - Learn:
      - Tutorial: docs/tutorial.md
      - A shop's daily routine: docs/shop-guide.md
      - A network of your own: docs/network-guide.md
      - Parts that share a resource: docs/coupled.md
      - Convex models: docs/convex.md
      - Looking at a policy: docs/looking.md
      - Can I trust this policy?: docs/trust.md
      - Examples: examples/README.md
      - Glossary: docs/glossary.md
  - Problems:
      - Inventory: docs/inventory.md
      - Option: docs/option.md
      - More environments: docs/environments.md
      - Your own problem: docs/own-problem.md
      - Planner: docs/planner.md
      - Pricing: docs/pricing.md
  - Methods:
      - Agents: docs/agents.md
      - Bounds: docs/bounds.md
      - The paper: docs/paper.md
      - Benchmarks: docs/benchmarks.md
  - Project:
      - Changelog: CHANGELOG.md
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md
  - API:  # the hooks add a page for each public name
      - Overview: docs/api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's fonts would come from the network
  features: [navigation.tabs, navigation.footer, content.code.copy]
  palette: {primary: blue grey, accent: teal}

extra_css: [docs/site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [!ENV FALP_LAYOUT]
          options:
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
