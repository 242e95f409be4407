---
other:
  - |
    The manual has a page for each task, and ``CITATION.cff`` says how to cite the package and its
    method.
