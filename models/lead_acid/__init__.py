"""Lead-acid strings: the Copetti model, its identification, SOH and diagnosis.

After E. Banguero Palacios (2020), Universitat Politècnica de València; numbers in brackets are that
thesis's equations.
"""
