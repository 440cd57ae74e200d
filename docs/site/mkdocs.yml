site_name: crawler-env
docs_dir: ..
site_dir: ../../build/site
exclude_docs: /site/
use_directory_urls: false # So that the pages also work straight from the disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
hooks: [pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: null
            extensions: [docstrings.py]
            merge_init_into_class: true
            inherited_members: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            show_source: false
            show_bases: false
            filters: ["!^_", "!^[A-Z_]+$"]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
