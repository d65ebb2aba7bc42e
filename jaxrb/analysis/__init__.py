"""The diagnosis of an instance, mean-field dynamics and exact optima."""
