#!/bin/bash
# Wrote the folders beside this file. Run it in an empty folder, with `rulesel` being commit e189afb, and the folder of
# the bundled sample as its argument.
set -euo pipefail
mkdir corpus raw expected
for ending in fr en align fr.factors fr.trees; do
    head -60 "$1/train.$ending" > "corpus/train.$ending"
    head -8 "$1/dev.$ending" > "corpus/dev.$ending"
    head -8 "$1/test.$ending" > "corpus/test.$ending"
done
text="--train corpus/train --dev corpus/dev"
rulesel generate $text --test corpus/test --langs fr-en --max-span 5 --workers 1 --out dataset
rulesel stats dataset --json > expected/stats.json

rulesel train dataset --bits 10 --passes 2 --workers 1 --out model-1
rulesel train dataset --bits 10 --passes 2 --workers 1 --system He2008:SLex+PF+SLen --learner softmax --out model-2
for model in model-1 model-2; do
    rulesel evaluate $model dataset --split test --json > expected/$model.json
done

rulesel tune dataset --model model-1 $text --lm-order 2 --n-best 5 --iterations 2 --out system
rulesel translate system --source corpus/test.fr --n-best 2 > expected/translations.jsonl

rulesel experiment dataset --systems LexGlob --learner softmax --bits 10 --passes 1 --workers 1 \
    --bleu $text --test corpus/test --lm-order 2 --n-best 5 --iterations 2 --out experiment

for language in fr en; do
    head -30 "$1/train.$language" | sed 's/ \([.,]\)/\1/g; s/^./\U&/' > raw/train.$language
done
rulesel prepare --train raw/train --langs fr-en --lowercase --out prepared
rulesel generate --train prepared/train --langs fr-en --out "$PWD/counted" --json > expected/prepared.json
rm -r counted
