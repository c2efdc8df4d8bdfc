"""External programs as simulators: commands with their decks, and UM-Bridge servers."""
