from tools.soak.schedules import main

if __name__ == "__main__":
    raise SystemExit(main())
