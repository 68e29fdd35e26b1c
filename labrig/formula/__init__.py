"""The formula language of protocols, recipes and rigs. A formula is parsed into a tree, and never run as code."""
