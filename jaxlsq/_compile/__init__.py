"""How fits are scheduled and compiled on each platform."""
