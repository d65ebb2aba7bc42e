"""Turn scores or shares into whole arms' actions that keep to the budgets."""
