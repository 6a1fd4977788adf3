"""Recipes: what to train, as validated options read from YAML. Importing this package does not import torch."""

from rsq.recipe.files import shipped_recipes
from rsq.recipe.load import load_recipe
from rsq.recipe.model import Recipe
from rsq.recipe.parse import read_yaml
from rsq.recipe.schema import recipe_schema
from rsq.recipe.write import dump_recipe, flatten
