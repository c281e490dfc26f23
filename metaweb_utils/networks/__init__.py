"""Food webs and landscapes: their types, their generators and their file readers."""
