"""Result groups, the summary, validation and plots."""
