"""The ``native`` back end: vectorised C++."""
