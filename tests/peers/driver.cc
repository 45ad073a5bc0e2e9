// C++ LevelDB, set up as Chromium does, behind the line protocol of tests/support/peers.py.
#include <leveldb/db.h>

#include <cstdlib>
#include <iostream>
#include <memory>

static void Answer(const leveldb::Status& status) {
  std::cout << (status.ok() ? "ok" : "error " + status.ToString()) << std::endl;
  if (!status.ok()) std::_Exit(1);
}

int main(int argc, char** argv) {
  leveldb::Options options;
  options.create_if_missing = true;
  options.reuse_logs = true;
  options.paranoid_checks = true;
  options.write_buffer_size = 1 << 16;
  leveldb::DB* opened = nullptr;
  Answer(leveldb::DB::Open(options, argv[1], &opened));
  std::unique_ptr<leveldb::DB> db(opened);
  for (std::string verb, key, value; std::cin >> verb;) {
    if (verb == "put" && std::cin >> key >> value) {
      Answer(db->Put({}, key, value));
    } else if (verb == "delete" && std::cin >> key) {
      Answer(db->Delete({}, key));
    } else if (verb == "compact") {
      db->CompactRange(nullptr, nullptr);
      Answer(leveldb::Status::OK());
    } else if (verb == "scan") {
      std::unique_ptr<leveldb::Iterator> entries(db->NewIterator({}));
      for (entries->SeekToFirst(); entries->Valid(); entries->Next()) {
        value.clear();
        db->Get({}, entries->key(), &value);
        std::cout << entries->key().ToString() << ' ' << entries->value().ToString() << ' '
                  << value << '\n';
      }
      Answer(entries->status());
    }
  }
}
