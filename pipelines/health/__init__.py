"""The SOH model of a plant: fitting it, scoring with it and judging it."""
