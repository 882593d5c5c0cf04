"""The `Model`, its two presets, and its posterior for one event."""
