from gist_select._cli import main

main()
