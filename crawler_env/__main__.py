from crawler_env.cli.main import main

if __name__ == "__main__":
    main()
