"""A system hides how F is given behind residuals and products with its Jacobian."""
