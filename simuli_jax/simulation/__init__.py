"""A trained scene with a rig: frames from any pose, and edits."""
