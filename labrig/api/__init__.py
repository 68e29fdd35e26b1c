"""The implementation of `import labrig`. The commands and the page call it too."""
