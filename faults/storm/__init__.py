"""The fault run: 25 agents publish and write under seeded faults, and a checker judges it."""
