"""The user's model rebuilt around the emulators: ops, the two forms, and what is drawn after NUTS."""
