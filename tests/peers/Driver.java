// Java's iq80 LevelDB behind the line protocol of tests/support/peers.py.
import static org.iq80.leveldb.impl.Iq80DBFactory.asString;
import static org.iq80.leveldb.impl.Iq80DBFactory.bytes;

import java.io.File;
import java.util.Map;
import java.util.Scanner;
import org.iq80.leveldb.DBIterator;
import org.iq80.leveldb.Options;
import org.iq80.leveldb.impl.DbImpl;

public class Driver {
    public static void main(String[] args) {
        try {
            Options options = new Options().createIfMissing(true).writeBufferSize(1 << 16);
            DbImpl db = new DbImpl(options, new File(args[0]));
            System.out.println("ok");
            for (Scanner words = new Scanner(System.in); words.hasNext(); ) {
                run(db, words.next(), words);
                System.out.println("ok");
            }
            db.close();
            System.exit(0);
        } catch (Throwable error) {
            System.out.println("error " + error);
            System.exit(1);
        }
    }

    static void run(DbImpl db, String verb, Scanner words) throws Exception {
        if (verb.equals("put")) {
            db.put(bytes(words.next()), bytes(words.next()));
        } else if (verb.equals("delete")) {
            db.delete(bytes(words.next()));
        } else if (verb.equals("compact")) {
            db.flushMemTable(); // version 0.7 compacts when level 0 fills, and not on request
        } else if (verb.equals("scan")) {
            DBIterator entries = db.iterator();
            for (entries.seekToFirst(); entries.hasNext(); ) {
                Map.Entry<byte[], byte[]> entry = entries.next();
                System.out.println(asString(entry.getKey()) + " " + asString(entry.getValue())
                        + " " + asString(db.get(entry.getKey())));
            }
        }
    }
}
