"""The design of a rig: its filter's model, its sensors' places, and the choice among candidates."""
