"""What a model's variables mean. Each convention translates one model's files into CF terms."""
