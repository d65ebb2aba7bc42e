from jaxrb.cli import main

main()
