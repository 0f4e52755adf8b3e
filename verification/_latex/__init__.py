"""The syntax of mathematics in LaTeX or plain text: tokens, names and trees, with no meaning yet."""
