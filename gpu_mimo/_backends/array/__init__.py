"""The elimination as array code: the ``numpy`` back end, and what ``cupy`` runs."""
