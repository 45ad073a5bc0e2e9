// goleveldb behind the line protocol of tests/support/peers.py.
package main

import (
	"bufio"
	"fmt"
	"os"
	"strings"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"
)

func answer(err error) {
	if err != nil {
		fmt.Println("error", err)
		os.Exit(1)
	}
	fmt.Println("ok")
}

func main() {
	open := leveldb.OpenFile
	if len(os.Args) > 2 {
		open = leveldb.RecoverFile
	}
	db, err := open(os.Args[1], &opt.Options{WriteBuffer: 1 << 16})
	answer(err)
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		switch words := strings.Fields(lines.Text()); words[0] {
		case "put":
			answer(db.Put([]byte(words[1]), []byte(words[2]), nil))
		case "delete":
			answer(db.Delete([]byte(words[1]), nil))
		case "compact":
			answer(db.CompactRange(util.Range{}))
		case "scan":
			entries := db.NewIterator(nil, nil)
			for entries.Next() {
				value, _ := db.Get(entries.Key(), nil)
				fmt.Printf("%s %s %s\n", entries.Key(), entries.Value(), value)
			}
			answer(entries.Error())
			entries.Release()
		}
	}
	db.Close()
}
