# Images, texts or files if named, else the digits.
source: auto
