"""Cell voltages: their store, their daily indicators and the tables of findings."""
