"""Plan on the device: pure functions of a model, which `jit`, `vmap` and `grad` go through."""
