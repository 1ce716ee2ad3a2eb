"""What users ask of a fit: effects, elasticities, complements and scenarios."""
