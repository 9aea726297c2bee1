# Images or files if named, else the digits.
source: auto
