"""The signal path, one folder a stage. docs/architecture.md draws it. Nothing here does I/O."""
