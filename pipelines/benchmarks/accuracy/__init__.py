"""`bess benchmark accuracy`: the estimates against known truth. No stage imports this."""
