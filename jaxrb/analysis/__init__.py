"""The diagnosis of an instance, its mean-field dynamics, its exact optimum, and checks of a device."""
