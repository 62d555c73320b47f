"""Why a tuning ended as it did, and what would do better."""
