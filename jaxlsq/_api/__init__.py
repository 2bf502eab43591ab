"""The entry points: check the call and choose the parts."""
