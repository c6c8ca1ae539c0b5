"""Files and tables in, validated arrays out. Nothing past this layer checks its input again."""
