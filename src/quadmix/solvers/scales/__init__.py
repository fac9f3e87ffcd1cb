"""The scales as unbounded coordinates, for the integration."""
