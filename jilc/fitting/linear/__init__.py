"""Linear estimates in NumPy, which are quick enough to search orders and delays."""
