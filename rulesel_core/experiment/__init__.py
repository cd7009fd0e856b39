"""Many systems on the same data, compared by accuracy and by BLEU."""
