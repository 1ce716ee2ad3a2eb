"""Demand analysis for any `ChoiceModel`: effects, elasticities, complements and scenarios."""
